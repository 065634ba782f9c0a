"""The search that tunes tree mixing and its baseline alike."""
