"""Point masses on one factor: a finite sum."""
