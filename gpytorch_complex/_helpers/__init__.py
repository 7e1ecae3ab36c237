"""Small private tools that several layers use."""
