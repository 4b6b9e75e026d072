"""The Plug-and-Play loop and its forward steps. Arrays in, arrays out, on the scale 0..255."""
