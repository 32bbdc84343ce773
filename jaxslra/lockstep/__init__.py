"""The first stage, an accelerator: a batch in lockstep, on plain exponentials."""
