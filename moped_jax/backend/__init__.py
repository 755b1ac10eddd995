"""All that leans on the private or unstable parts of JAX, NumPyro, BlackJAX and JAXNS.

``tests/backend/test_interfaces.py`` names each such part, and fails when one changes.
"""
