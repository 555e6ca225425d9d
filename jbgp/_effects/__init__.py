"""The parts of the latent sum: Z_t, and the effects that all steps share."""
