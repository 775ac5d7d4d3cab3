"""Reads tables of wells and of points as people save them: text, workbooks and the attributes of GIS files."""
