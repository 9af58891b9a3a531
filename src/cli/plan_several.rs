//! `cmfs plan` for several disks: what each layout carries, and which to choose.

use super::describe::{Hardware, describe_fit};
use super::output::{counted, json, table};
use crate::base::{show_rate, show_size};
use crate::format::{Policy, Standing, Striping};
use crate::model::Demand;
use crate::sched::forecast::{Carried, Forecast};
use anyhow::Result;
use serde::Serialize;

/// A simpler layout is recommended if it carries this share of what the best one does.
const NEARLY: f64 = 0.9;

/// The volume that is asked about.
pub struct Question<'a> {
    pub hardware: &'a Hardware,
    pub copies: u8,
    /// `None` compares them all.
    pub layout: Option<Striping>,
    pub buffer_bytes: u64,
    pub json: bool,
}

#[derive(Serialize)]
struct Row<Figures> {
    layout: Striping,
    #[serde(flatten)]
    figures: Figures,
}

#[derive(Serialize)]
struct Plan {
    disks: usize,
    copies: u8,
    recommended: Striping,
    /// Those of the recommended layout.
    #[serde(flatten)]
    carried: Carried,
    layouts: Vec<Row<Carried>>,
    streams_here: Option<usize>,
    fits: Option<bool>,
}

#[derive(Serialize)]
struct Verdict {
    fits: bool,
    reason: Option<String>,
    memory_bytes: Option<u64>,
}

#[derive(Serialize)]
struct MixPlan {
    fits: bool,
    recommended: Option<Striping>,
    layouts: Vec<Row<Verdict>>,
}

impl Question<'_> {
    /// From the simplest on.
    fn rows<Figures>(&self, figures: impl Fn(&Forecast) -> Figures) -> Vec<Row<Figures>> {
        let count = self.hardware.disks.len() as u8;
        let wider = |&disks: &u8| (disks < count).then(|| count.min(2 * disks));
        let stripes = std::iter::successors((count > 1).then_some(1), wider);
        let all = [Striping::Whole].into_iter().chain(stripes.map(Striping::Stripe));
        let row = |layout| Row {
            layout,
            figures: figures(
                &self.hardware.forecast(Policy::new(self.copies, layout), self.buffer_bytes),
            ),
        };
        self.layout.map_or_else(|| all.map(row).collect(), |layout| vec![row(layout)])
    }

    fn heading(&self) -> String {
        let copies =
            if self.copies == 1 { "1 copy".into() } else { format!("{} copies", self.copies) };
        let flash = if self.hardware.flash.is_empty() { "" } else { " and flash" };
        format!(
            "On {}{flash} with {copies} and buffer={}",
            counted(self.hardware.disks.len(), "disk"),
            show_size(self.buffer_bytes)
        )
    }

    /// Streams on these terms, of which somebody may have `asked` for a number, and a directory admits `streams_here`.
    pub fn answer(
        &self,
        terms: &Standing,
        writes: bool,
        asked: Option<u32>,
        streams_here: Option<usize>,
    ) -> Result<()> {
        let layouts = self.rows(|forecast| forecast.carried(terms, writes));
        let most = layouts.iter().map(|row| row.figures.streams).max().unwrap_or(0);
        let enough = asked.map_or(most as f64 * NEARLY, |asked| (asked as usize).min(most) as f64);
        let best =
            layouts.iter().find(|row| row.figures.streams as f64 >= enough).unwrap_or(&layouts[0]);
        let fits =
            asked.map(|asked| asked as usize <= streams_here.unwrap_or(best.figures.streams));
        let plan = Plan {
            disks: self.hardware.disks.len(),
            copies: self.copies,
            recommended: best.layout,
            carried: best.figures,
            layouts,
            streams_here,
            fits,
        };
        if self.json {
            return json(&plan);
        }
        say!("{}, streams of {}:", self.heading(), show_rate(terms.rate as f64));
        let cells = |Row { layout, figures }: &Row<Carried>| {
            let (latency, memory) =
                (format!("{:.1} s", figures.start_latency_s), show_size(figures.memory_bytes));
            [
                layout.to_string(),
                figures.streams.to_string(),
                if figures.lacks_memory { "memory" } else { "disk time" }.into(),
                figures.sessions.to_string(),
                latency,
                memory,
            ]
        };
        table(
            ["LAYOUT", " ANY FILES", "LIMITED BY", " SPREAD EVENLY", " START LATENCY", " BUFFERS"],
            plan.layouts.iter().map(cells),
        );
        say!(
            "`cmfs reserve` admits the first number. Programs that reserve for themselves reach the second, if their files lie evenly on the disks."
        );
        if plan.layouts.len() > 1 {
            let reason = match plan.recommended {
                Striping::Whole => {
                    "no other carries many more, and a disk can sleep, or be lost, by itself"
                }
                Striping::Stripe(_) => "the viewers of one title can then draw on every disk",
            };
            say!("Recommended: --layout {}: {reason}.", plan.recommended);
        }
        streams_here.iter().for_each(|count| {
            say!("In this directory, beside what is reserved for others, it admits {count}.")
        });
        fits.iter().for_each(|&fits| say!("{}.", describe_fit(terms.streams, fits)));
        Ok(())
    }

    /// Standing reservations on these terms, each for writing or not.
    pub fn answer_mix(&self, groups: &[(Standing, bool)]) -> Result<()> {
        let layouts = self.rows(|forecast| {
            let streams = |(terms, writes): &(Standing, bool)| {
                vec![forecast.demand(terms, *writes, None); terms.streams as usize]
            };
            let verdict =
                forecast.service(&groups.iter().flat_map(streams).collect::<Vec<Demand>>());
            let (reason, memory_bytes) = (
                verdict.err().map(|shortage| shortage.to_string()),
                verdict.ok().map(|carried| carried.memory_bytes),
            );
            Verdict { fits: verdict.is_ok(), reason, memory_bytes }
        });
        let recommended = layouts.iter().find(|row| row.figures.fits).map(|row| row.layout);
        if self.json {
            return json(&MixPlan { fits: recommended.is_some(), recommended, layouts });
        }
        say!("{}:", self.heading());
        let cells = |Row { layout, figures }: Row<Verdict>| {
            let fitting = figures
                .memory_bytes
                .map(|bytes| format!("they fit, with up to {} of buffers", show_size(bytes)));
            [layout.to_string(), fitting.or(figures.reason).unwrap_or_default()]
        };
        table(["LAYOUT", ""], layouts.into_iter().map(cells));
        recommended
            .filter(|_| self.layout.is_none())
            .iter()
            .for_each(|layout| say!("Recommended: --layout {layout}."));
        Ok(())
    }
}
