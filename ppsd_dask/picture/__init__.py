"""What formats give and take: sources, geometry, colour and metadata."""
