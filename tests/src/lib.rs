//! Whole-system tests of UbiData.
