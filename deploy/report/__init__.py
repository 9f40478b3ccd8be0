"""The page that `launch --out` writes."""
