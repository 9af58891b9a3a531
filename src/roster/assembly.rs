//! Works out from their labels which devices make up a volume, and refuses those that do not.

use super::label::Label;
use super::{MemberId, Presence, Roster};
use crate::base::show_path;
use crate::device::Device;
use anyhow::{Context, Result, bail, ensure};
use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::{path::PathBuf, sync::Arc};

pub type Devices = BTreeMap<MemberId, Arc<dyn Device>>;

#[derive(Clone)]
pub struct Candidate {
    pub path: PathBuf,
    pub device: Arc<dyn Device>,
    /// Somebody named it. One that a scan found is passed over if it has left the volume.
    pub is_named: bool,
}

impl Roster {
    /// Whether the label's holder went on without a member that this roster went on with.
    pub fn has_parted_from(&self, Label { holder, roster: other }: &Label) -> bool {
        let is_earlier = other.mount == self.mount
            || self.members.get(holder).is_some_and(|member| member.mounts.contains(&other.mount));
        let went_without = |(id, member): (&MemberId, &super::Member)| {
            let seen = other.members.get(id).filter(|seen| seen.uuid == member.uuid);
            member.works() && seen.is_none_or(|seen| !seen.works())
        };
        !is_earlier && self.members.iter().any(went_without)
    }

    pub fn knows(&self, label: &Label) -> bool {
        label.roster.volume == self.volume
            && self.members.get(&label.holder).is_some_and(|own| own.uuid == label.member().uuid)
    }

    pub fn missing(&self) -> impl Iterator<Item = MemberId> {
        self.members.keys().copied().filter(|&id| self.presence(id) == Presence::Missing)
    }
}

/// The newest roster of the first candidate's volume, with the members that are here.
pub fn assemble(candidates: Vec<Candidate>) -> Result<(Roster, Devices)> {
    let mut found: Vec<(Candidate, Label)> = Vec::new();
    for candidate in candidates {
        let name = show_path(&candidate.path);
        let Some(label) = Label::read(&*candidate.device) else {
            ensure!(
                !candidate.is_named,
                "{name} is not a member of a cmfs volume of several disks, or its labels cannot be read"
            );
            continue;
        };
        for (other, known) in &found {
            let other = show_path(&other.path);
            ensure!(
                known.roster.volume == label.roster.volume,
                "{name} belongs to another volume than {other}"
            );
            ensure!(
                known.member().uuid != label.member().uuid,
                "{other} and {name} are both disk {} of the volume: one is a clone of the other. Detach or erase one",
                label.holder
            );
        }
        found.push((candidate, label));
    }
    let age = |(_, label): &&(Candidate, Label)| {
        (label.roster.generation, label.roster.missing().count())
    };
    let (first, newest) =
        found.iter().max_by_key(age).context("no member of the volume can be read")?;
    let (mut roster, mut devices) = (newest.roster.clone(), Devices::new());
    for (Candidate { path, device, is_named }, label) in &found {
        let (name, first) = (show_path(path), show_path(&first.path));
        if !newest.roster.knows(label) {
            ensure!(!is_named, "{name} was removed from the volume");
            continue;
        }
        if newest.roster.has_parted_from(label) {
            bail!(
                "{first} and {name} were each written to without the other, and cannot be merged. Any mount that is not read-only, and any repair, counts as writing. To see which is to stay, detach one and mount the other with `-o ro,degraded`; then `cmfs device replace --force` gives one the other's contents"
            );
        }
        roster.set_path(label.holder, path.as_os_str().as_bytes());
        roster.check_age(label.holder, label.roster.generation);
        devices.insert(label.holder, device.clone());
    }
    for (id, member) in &mut roster.members {
        member.presence =
            if devices.contains_key(id) { Presence::Working } else { Presence::Missing };
        // A label cannot say that it has arrived itself.
        let own = found.iter().find(|(_, label)| label.member().uuid == member.uuid);
        member.mounts[0] = own.map_or(member.mounts[0], |(_, label)| label.roster.mount);
    }
    roster.mount = fastrand::u64(1..);
    Ok((roster, devices))
}
