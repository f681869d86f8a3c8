"""Turn generations into samples."""
