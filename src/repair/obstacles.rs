//! Tells `status`, on any host, what keeps the repair loop from healing the volume.

use super::{Condition, Notes, Repairer};

/// Bounds the note, whatever the number of failures.
const MAX_OBSTACLES: usize = 32;

impl Repairer {
    /// Brings the note up to date. `published` is what this loop last made it say.
    pub(super) fn publish_obstacles(&self, published: &mut Option<Vec<String>>) {
        let obstacles = self.obstacles();
        if published.as_ref() != Some(&obstacles) {
            let notes = Notes(&self.racks);
            if notes.obstacles() != obstacles {
                notes.set_obstacles(&obstacles);
            }
            *published = Some(obstacles);
        }
    }

    fn obstacles(&self) -> Vec<String> {
        let (layout, view) = (self.racks.layout(), self.racks.view());
        let silent = view.surveys.iter().filter_map(|survey| survey.as_ref().err());
        let nodes = self.monitor.snapshot().health.map(|health| health.nodes).unwrap_or_default();
        let in_grace = nodes.iter().enumerate().filter(|(number, node)| {
            node.condition == Condition::Missing
                && self.sightings.may_be_rebooting(layout.rack_of(*number), self.options.grace)
        });
        let in_grace = in_grace.map(|(_, node)| {
            format!("waits out the grace period of its rack before it makes {} anew", node.name)
        });
        let all = silent.map(ToString::to_string).chain(in_grace).chain(self.problems());
        all.take(MAX_OBSTACLES).collect()
    }
}
