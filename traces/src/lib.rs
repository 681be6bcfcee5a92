//! File access events, and readers and writers of trace formats.
