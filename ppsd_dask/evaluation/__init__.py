"""Score restorations against their originals."""
