"""Parts of the filters: prediction over time, and a fast path for fixed pilots."""
