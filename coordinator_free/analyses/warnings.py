"""What a user is told before a job starts. This module imports nothing, so it loads at once."""

DIRECT_WARNING = (
    "--method direct gives away each site's XᵀX (its features' means and covariances, and a lone "
    "row up to its sign) to anyone who sees its messages. Only Xᵀy stays masked. "
    "--method summaries hides both."
)
