"""How often noise alone may look like an effect, for each kind of conclusion."""

#: An effect is taken as real if noise alone would show as much less often than this.
PROVEN_P_VALUE = 1e-4
#: A signal shows no effect if noise alone would show as much more often than this.
NO_EFFECT_P_VALUE = 1e-3
#: An effect that noise alone would show less often than this cannot be ruled out.
POSSIBLE_P_VALUE = 1e-2
