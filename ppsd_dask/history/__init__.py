"""What decoded pixels have been through."""
