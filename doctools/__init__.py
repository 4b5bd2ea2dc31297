"""The manual's tools: running its pages, drawing its pictures, and building its site."""
