"""The tables and matrices that users bring, and the tables that we write."""
