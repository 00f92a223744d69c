"""The noise of each series: its σ, its floor, and what is air."""
