"""What every compiled loop is built from: vectors, the 8-point DCT and the compile cache."""
