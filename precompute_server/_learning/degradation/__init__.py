"""From any `unit,time,value` file to a table, and from that table to each unit's life."""
