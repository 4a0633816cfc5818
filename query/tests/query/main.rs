//! Whole queries, over regions in memory.
#![cfg(test)]

mod forms;
mod indexes;
mod random;
mod site;
mod sqlite;
mod watches;
