//! The answer of `cmfs plan`: what each layout carries, and which to choose.

use super::describe::Hardware;
use super::limits::show_days;
use super::output::{counted, json, table};
use crate::base::{show_rate, show_size};
use crate::format::{Policy, Standing, Striping};
use crate::model::DiskProfile;
use crate::sched::forecast::{Carried, Forecast, Service};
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
    /// How much footage it holds.
    pub space_bytes: u64,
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
    cluster_bytes: Option<u64>,
    layouts: Vec<Row<Carried>>,
    /// For a directory on a mounted volume: with its files where they lie, beside what is reserved.
    streams_here: Option<usize>,
    /// Whether the number that was asked about fits.
    fits: Option<bool>,
    /// Of recording, for the number that was asked about, or else for one stream.
    days: Option<f64>,
}

#[derive(Clone, Serialize)]
struct Verdict {
    fits: bool,
    reason: Option<String>,
    #[serde(flatten)]
    service: Option<Service>,
}

#[derive(Serialize)]
struct MixPlan {
    /// That of the recommended layout, or else of the simplest.
    #[serde(flatten)]
    verdict: Verdict,
    recommended: Option<Striping>,
    layouts: Vec<Row<Verdict>>,
    /// Of all its recorders.
    days: Option<f64>,
}

fn describe_service(Service { sets, period_s, start_latency_s, memory_bytes }: Service) -> String {
    format!(
        "{}, a period of {period_s:.2} s, start latency {start_latency_s:.2} s, up to {} of buffers",
        counted(sets, "sorting set"),
        show_size(memory_bytes)
    )
}

fn describe_fit(streams: usize, fits: bool) -> String {
    let verbs = if streams == 1 { ["does not fit", "fits"] } else { ["do not fit", "fit"] };
    format!("{} {}", counted(streams, "stream"), verbs[usize::from(fits)])
}

fn compare(layouts: &[Row<Carried>]) {
    let cells = |Row { layout, figures }: &Row<Carried>| {
        [
            layout.to_string(),
            figures.streams.to_string(),
            if figures.lacks_memory { "memory" } else { "disk time" }.into(),
            figures.sessions.to_string(),
            format!("{:.1} s", figures.service.start_latency_s),
            show_size(figures.service.memory_bytes),
        ]
    };
    table(
        ["LAYOUT", " ANY FILES", "LIMITED BY", " SPREAD EVENLY", " START LATENCY", " BUFFERS"],
        layouts.iter().map(cells),
    );
}

impl Question<'_> {
    /// From the simplest on.
    fn rows<Figures>(&self, figures: impl Fn(&Forecast) -> Figures) -> Vec<Row<Figures>> {
        let all = Striping::all(self.hardware.disks.len());
        let row = |layout| Row {
            layout,
            figures: figures(
                &self.hardware.forecast(Policy::new(self.copies, layout), self.buffer_bytes),
            ),
        };
        self.layout.map_or_else(|| all.map(row).collect(), |layout| vec![row(layout)])
    }

    /// `None` if nothing is recorded.
    fn days(&self, recorded_bytes_s: u64) -> Option<f64> {
        (recorded_bytes_s > 0).then(|| self.space_bytes as f64 / recorded_bytes_s as f64 / 86_400.0)
    }

    fn describe_days(&self, days: Option<f64>, recorders: u32) {
        if let Some(days) = days {
            let (space, recorders) = (show_size(self.space_bytes), counted(recorders, "recorder"));
            say!("{space} hold {} of footage from {recorders}.", show_days(days));
        }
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
        let is_auto = self.copies > 1 && !writes;
        let enough = match asked.map(|asked| asked as usize) {
            Some(asked) if !is_auto || asked <= layouts[0].figures.streams => {
                asked.min(most) as f64
            }
            _ => most as f64 * if is_auto { 1.0 } else { NEARLY },
        };
        let best =
            layouts.iter().find(|row| row.figures.streams as f64 >= enough).unwrap_or(&layouts[0]);
        let fits =
            asked.map(|asked| asked as usize <= streams_here.unwrap_or(best.figures.streams));
        let plan = Plan {
            disks: self.hardware.disks.len(),
            copies: self.copies,
            recommended: best.layout,
            carried: best.figures,
            cluster_bytes: self.hardware.disks.iter().map(DiskProfile::cluster_bytes).min(),
            layouts,
            streams_here,
            fits,
            days: self.days(terms.rate * u64::from(asked.unwrap_or(1)) * u64::from(writes)),
        };
        if self.json {
            return json(&plan);
        }
        self.hardware.describe();
        if plan.layouts.len() > 1 {
            compare(&plan.layouts);
            let reason = match plan.recommended {
                Striping::Stripe(_) if is_auto => {
                    "the default, auto, changes to it when a reservation needs it"
                }
                Striping::Stripe(_) => "the viewers of one title can then draw on every disk",
                _ => "no other carries many more, and a disk can sleep, or be lost, by itself",
            };
            say!("Recommended: --layout {}: {reason}.", plan.recommended);
        }
        let Carried { streams, sessions, streams_if_spread, service, .. } = plan.carried;
        say!(
            "{}{}, `cmfs reserve` admits {} of {}, whichever files are used.",
            self.heading(),
            if is_auto || plan.recommended == Striping::Whole { "" } else { ", in that layout" },
            counted(streams, "stream"),
            show_rate(terms.rate as f64)
        );
        streams_here.iter().for_each(|count| {
            say!("In this directory, and beside what is reserved now, it admits {count}.")
        });
        say!("Programs that reserve for themselves fit {sessions}.");
        if streams_if_spread > sessions {
            say!(
                "They fit {streams_if_spread} if their files also lie on the faster parts of each disk."
            );
        }
        if sessions < streams {
            say!("Such programs stop short of the disk's limit, so that the last ones start soon.");
        }
        if sessions > 0 {
            say!("For {}: {}.", sessions.min(terms.streams as usize), describe_service(service));
        }
        fits.iter().for_each(|&fits| say!("{}.", describe_fit(terms.streams as usize, fits)));
        self.describe_days(plan.days, asked.unwrap_or(1));
        Ok(())
    }

    /// Standing reservations on these terms, each for writing or not.
    pub fn answer_mix(&self, groups: &[(Standing, bool)]) -> Result<()> {
        let layouts = self.rows(|forecast| {
            let streams = |(terms, writes): &(Standing, bool)| {
                vec![forecast.slot(terms, *writes); terms.streams as usize]
            };
            let verdict = forecast.service(&Vec::from_iter(groups.iter().flat_map(streams)));
            let reason = verdict.err().map(|shortage| shortage.to_string());
            Verdict { fits: verdict.is_ok(), reason, service: verdict.ok() }
        });
        let best = layouts.iter().find(|row| row.figures.fits);
        let (recommended, verdict) =
            (best.map(|row| row.layout), best.unwrap_or(&layouts[0]).figures.clone());
        let recorders = || groups.iter().filter(|group| group.1).map(|group| group.0);
        let days = self.days(recorders().map(|terms| terms.rate * u64::from(terms.streams)).sum());
        if self.json {
            return json(&MixPlan { verdict, recommended, layouts, days });
        }
        self.hardware.describe();
        let count = groups.iter().map(|group| group.0.streams as usize).sum();
        let detail = verdict.service.map(describe_service).or(verdict.reason).unwrap_or_default();
        say!("{}, {}: {detail}.", self.heading(), describe_fit(count, verdict.fits));
        recommended
            .filter(|_| layouts.len() > 1)
            .iter()
            .for_each(|layout| say!("Recommended: --layout {layout}."));
        self.describe_days(days, recorders().map(|terms| terms.streams).sum());
        Ok(())
    }
}
