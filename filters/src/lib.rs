//! Decides which file accesses say something about the user's work.
