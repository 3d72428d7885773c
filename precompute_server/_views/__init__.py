"""What people read: the web page, the report from logs, the terminal, and the verdict that they share."""
