//! Works out from their labels which devices make up a volume, and refuses those that do not.

use super::label::Label;
use super::{MemberId, PoolMap, Presence};
use crate::base::show_path;
use crate::device::Device;
use crate::format::Superblock;
use anyhow::{Context, Result, ensure};
use itertools::Itertools;
use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::{cmp::Ordering, path::PathBuf, sync::Arc};

pub type Devices = BTreeMap<MemberId, Arc<dyn Device>>;

#[derive(Clone)]
pub struct Candidate {
    pub path: PathBuf,
    pub device: Arc<dyn Device>,
    /// Somebody named it. One that a scan found is passed over if it has left the volume.
    pub is_named: bool,
}

/// One state of a volume, and the members that it may overwrite.
pub struct Half {
    pub pool_map: PoolMap,
    pub devices: Devices,
    /// The devices that no other half can take in.
    pub paths: Vec<PathBuf>,
}

type Found = (Candidate, Label);

impl PoolMap {
    /// That of the volume which has this superblock on the device.
    pub fn stored_on(device: &dyn Device, superblock: &Superblock) -> Result<Self> {
        if !superblock.has_members() {
            return Ok(Self::of_device(superblock.volume_bytes, superblock.timing.clone()));
        }
        Ok(Label::read(device).context("the labels of the volume cannot be read")?.pool_map)
    }

    pub fn knows(&self, label: &Label) -> bool {
        label.pool_map.volume == self.volume
            && self.members.get(&label.holder).is_some_and(|own| own.uuid == label.member().uuid)
    }

    /// Whether the label is older than one that its member has had, and lies at another `path` than that did.
    pub fn is_backup(&self, label: &Label, path: &[u8]) -> bool {
        let member = self.members.get(&label.holder).filter(|_| self.knows(label));
        member.is_some_and(|it| {
            label.pool_map.generation < it.generation && !path.ends_with(&it.path)
        })
    }

    pub fn missing(&self) -> impl Iterator<Item = MemberId> {
        self.members.keys().copied().filter(|&id| self.presence(id) == Presence::Missing)
    }
}

fn read_labels(candidates: Vec<Candidate>) -> Result<Vec<Found>> {
    let mut found: Vec<Found> = Vec::new();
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
                known.pool_map.volume == label.pool_map.volume,
                "{name} belongs to another volume than {other}"
            );
            let advice = match known.pool_map.generation.cmp(&label.pool_map.generation) {
                Ordering::Less => format!("Detach {other}, which is older"),
                Ordering::Equal => "Detach one".into(),
                Ordering::Greater => format!("Detach {name}, which is older"),
            };
            ensure!(
                known.member().uuid != label.member().uuid,
                "{other} and {name} are both disk {} of the volume: one is a clone of the other. {advice}",
                label.holder
            );
        }
        found.push((candidate, label));
    }
    Ok(found)
}

/// The states that no other one descends from.
fn heads(found: &[Found]) -> Vec<&PoolMap> {
    let mut heads: Vec<&PoolMap> = Vec::new();
    for (_, Label { pool_map, .. }) in
        found.iter().sorted_by_key(|found| found.1.pool_map.generation)
    {
        heads.retain(|head| !pool_map.descends_from(head));
        if !heads.iter().any(|head| head.descends_from(pool_map)) {
            heads.push(pool_map);
        }
    }
    heads
}

fn takes(head: &PoolMap, label: &Label) -> bool {
    head.knows(label) && head.descends_from(&label.pool_map)
}

fn half(head: &PoolMap, heads: &[&PoolMap], found: &[Found]) -> Half {
    let (mut pool_map, mut devices, mut paths) = (head.clone(), Devices::new(), Vec::new());
    for (Candidate { path, device, .. }, label) in found.iter().filter(|f| takes(head, &f.1)) {
        pool_map.set_path(label.holder, path.as_os_str().as_bytes());
        pool_map.take_in(label.holder, label.pool_map.stamp());
        devices.insert(label.holder, device.clone());
        let takers = heads.iter().filter(|head| takes(head, label));
        paths.extend((takers.count() == 1).then(|| path.clone()));
    }
    for (id, member) in &mut pool_map.members {
        member.presence =
            if devices.contains_key(id) { Presence::Working } else { Presence::Missing };
    }
    pool_map.bound_marks();
    pool_map.begin_mount();
    Half { pool_map, devices, paths }
}

/// The newest state of the first candidate's volume, with the members that are here. There are several
/// if members were written to without each other. The first candidate's comes first.
pub fn assemble(candidates: Vec<Candidate>) -> Result<Vec<Half>> {
    let found = read_labels(candidates)?;
    ensure!(!found.is_empty(), "no member of the volume can be read");
    let all = heads(&found);
    // What has gone on by itself after it left the volume is a volume of its own.
    let has_left = |head: &PoolMap, other: &PoolMap| {
        let mut own = found.iter().filter(|(_, label)| takes(head, label));
        own.all(|(candidate, label)| !candidate.is_named && !other.knows(label))
            && found.iter().any(|(_, label)| takes(other, label) && head.knows(label))
    };
    let stays = |head: &&PoolMap| !all.iter().any(|other| has_left(head, other));
    let heads: Vec<&PoolMap> = all.iter().copied().filter(stays).collect();
    ensure!(!heads.is_empty(), "the labels of the volume contradict each other");
    for (Candidate { path, is_named, .. }, label) in &found {
        let is_member = heads.iter().any(|head| takes(head, label));
        ensure!(is_member || !is_named, "{} was removed from the volume", show_path(path));
    }
    let first = heads.iter().sorted_by_key(|head| !takes(head, &found[0].1));
    Ok(first.map(|head| half(head, &heads, &found)).collect())
}
