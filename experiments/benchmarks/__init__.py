"""Speed against the peers. Needs the `peers` extra, and an idle machine."""
