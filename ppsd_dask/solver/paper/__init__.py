"""Algorithm 1 of Dar, Bruckstein, Elad and Giryes: the codec is linearised by probing it."""
