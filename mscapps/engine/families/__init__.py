"""Noise models. `base.Family` states what the EM loop needs from each."""
