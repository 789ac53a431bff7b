"""What a study stores, and what follows from it by counting."""
