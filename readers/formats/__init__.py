"""One reader for each format. Each fills a table with cells as they are written."""
