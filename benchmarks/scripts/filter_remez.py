import pm_remez

print(pm_remez.remez(51, [0, 0.2, 0.25, 0.5], [1, 0]).weighted_error)
