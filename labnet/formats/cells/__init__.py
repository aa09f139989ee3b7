"""The first step of reading: any file becomes sheets of cells, which have no meaning yet."""
