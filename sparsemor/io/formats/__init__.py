"""One module per file format. Each reader turns bytes into named matrices."""
