"""How much faster ppsd runs on more workers."""
