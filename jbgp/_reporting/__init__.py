"""What a user is told about a fit."""
