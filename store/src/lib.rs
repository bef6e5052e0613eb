//! A synced folder: scanning, chunking, indexing and crash-safe commits.
