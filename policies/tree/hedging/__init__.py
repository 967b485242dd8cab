"""Progressive hedging (Rockafellar and Wets 1991), after Carpentier, Gendreau and Bastin 2012."""

from policies.tree.hedging.algorithm import Hedging, hedge

__all__ = ["Hedging", "hedge"]
