"""What every layer uses: inputs, derivatives, chunks, files and tables. There is no statistics."""
