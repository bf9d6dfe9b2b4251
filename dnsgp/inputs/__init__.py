"""The one gate for users' arrays: blocks of clean rows, their scan, their tiles, and targets."""
