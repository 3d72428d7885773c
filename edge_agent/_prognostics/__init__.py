"""Wear, reliability and remaining life from a table. Values in, values out."""
