"""The site file, and what all readers of files share: text, units, headings and notices."""
