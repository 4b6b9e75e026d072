"""What readers give and writers take."""
