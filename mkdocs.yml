site_name: moped-jax
site_description: Bayesian model comparison on extremely compressed data, in JAX
use_directory_urls: false # so that the site also opens from a folder
hooks: [docs/tools/hooks.py]
exclude_docs: |
  tools/
  __pycache__/
watch: [README.md, CONTRIBUTING.md, CHANGELOG.md, moped_jax, notebooks]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  palette: { primary: white }
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]
extra_css: [style.css]

markdown_extensions:
  - toc: { permalink: true, toc_depth: 2 }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences:
      custom_fences:
        - name: math
          class: arithmatex
          format: !!python/object/apply:pymdownx.arithmatex.arithmatex_fenced_format
            kwds: { mode: generic }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            group_by_category: false
            members: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_labels: false
            show_attribute_values: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - install.md
      - tutorial.md
      - hierarchies.md
      - gallery.md
      - Notebooks:
          - notebooks/1-quick-start.md
          - notebooks/2-pantheon.md
          - notebooks/3-realisations.md
          - notebooks/4-when-moped-fails.md
          - notebooks/5-score-compression.md
          - notebooks/6-gradients-and-design.md
          - notebooks/7-planck-with-camb.md
          - notebooks/8-desi-and-pantheon.md
          - notebooks/9-sparc-galaxies.md
          - notebooks/10-ammonia-cube.md
  - Guides:
      - State your problem: [models.md, priors.md, noise.md, reading-files.md]
      - Bring your own code: [numpyro.md, slow-models.md, cobaya.md]
      - Use more data: [several-data-sets.md, catalogues.md, studies.md, gradients.md]
      - Write it up: [statuses.md, prior-sensitivity.md, reporting.md]
  - Explanation:
      - method.md
      - checking.md
      - integrators.md
      - questions.md
      - benchmarks.md
  - Reference:
      - All names: reference/index.md
      - reference/models.md
      - reference/noise.md
      - reference/evidences.md
      - reference/results.md
      - reference/compression.md
      - reference/integrators.md
      - reference/plots.md
      - reference/examples.md
      - command-line.md
      - precision.md
      - file-formats.md
      - glossary.md
  - Project:
      - changelog.md
      - contributing.md
      - architecture.md
