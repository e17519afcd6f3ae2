"""What `infra/local` runs on. Only the standard library is used, so that it works before anything is installed."""
