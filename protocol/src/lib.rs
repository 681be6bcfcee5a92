//! UbiData's operations, the rule that arbitrates them, and their XML form.
