//! Tests of a real `cistern-node` process, from outside.

mod differential;
