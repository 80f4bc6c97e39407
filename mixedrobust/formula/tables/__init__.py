"""Users' tables: their conversion to pandas, their complete rows, and the labels in their columns."""
