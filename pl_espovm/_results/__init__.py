"""What a user gets back: estimates and shadows."""
