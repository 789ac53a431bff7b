"""The reproduction of the BLAE paper: what it runs, its tables and its figures."""
