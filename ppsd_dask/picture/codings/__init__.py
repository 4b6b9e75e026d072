"""From decoded pixels back to the planes that each codec held."""
