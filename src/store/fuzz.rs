//! Mutated bytes never panic a parser.
