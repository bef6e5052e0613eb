//! Random clusters, and the faults that befall them.

use potluck_protocol::wire::Transport;
use potluck_store::Operation;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use crate::users::Users;
use crate::world::{Discovery, Meter, Random, Shape, Weather, World, millis, seconds};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Stop,
    Crash,
    CrashLeader,
    /// The power fails, or a call does, in the middle of the store's work.
    FailingDisk,
    FullDisk,
    StalledFolder,
    Damage,
    Partition,
    Flap,
    Reset,
    OneWay,
    GroupOutage,
    Move,
}

impl Fault {
    pub const ALL: [Self; 13] = [
        Self::Stop,
        Self::Crash,
        Self::CrashLeader,
        Self::FailingDisk,
        Self::FullDisk,
        Self::StalledFolder,
        Self::Damage,
        Self::Partition,
        Self::Flap,
        Self::Reset,
        Self::OneWay,
        Self::GroupOutage,
        Self::Move,
    ];
}

/// A cluster of any shape in fair weather, with nothing running.
pub fn cluster(seed: u64) -> World {
    use Shape::*;
    let random = &mut Random::seed_from_u64(!seed);
    let shapes = [Segment, Segment, Segment, Islands(2), Islands(3), Line, Ring, Grid, Scattered];
    let hosts = *[2, 3, 3, 3, 4, 4, 4, 5, 5, 6, 9].choose(random).unwrap();
    let mut world = World::new(seed, *shapes.choose(random).unwrap(), hosts);
    world.discovery = *[Discovery::Listed, Discovery::Nearby].choose(random).unwrap();
    world.fan_out = *[None, None, Some(1), Some(2)].choose(random).unwrap();
    world.rewire(|network, random| network.has_group = random.random_ratio(4, 5));
    let transports = [Transport::Auto, Transport::Auto, Transport::Group, Transport::Quic];
    let (usual, is_mixed) = (*transports.choose(random).unwrap(), random.random_ratio(1, 5));
    for host in &mut world.hosts {
        host.transport = if is_mixed { *transports.choose(random).unwrap() } else { usual };
        host.cost = if is_mixed { *[0.0, 1.0, 2.5].choose(random).unwrap() } else { 1.0 };
        host.skew = seconds(*[0, 0, 0, 3, 20 * 365 * 86_400].choose(random).unwrap());
    }
    if random.random_ratio(1, 4) {
        world.hosts.iter_mut().for_each(|host| host.can_pack = random.random_ratio(2, 3));
    }
    if random.random_ratio(1, 4) {
        let has_two_radios =
            world.hosts.iter().map(|host| host.can_pack && random.random()).collect();
        world.rewire(|network, _| network.has_two_radios = has_two_radios);
    }
    if random.random_ratio(1, 4) {
        let patterns: [&[&str]; 4] = [&[], &["a", "c.txt"], &["/dealt/1", "lib/", "d"], &["*"]];
        world
            .hosts
            .iter_mut()
            .for_each(|host| host.first = patterns.choose(random).unwrap().to_vec());
    }
    world
}

pub fn foul_weather(random: &mut Random) -> Weather {
    Weather {
        latency: millis(*[1, 20, 300].choose(random).unwrap()),
        reaction: millis(*[0, 1, 10].choose(random).unwrap()),
        disk_delay: millis(*[1, 30, 300].choose(random).unwrap()),
        planning_delay: millis(*[1, 100, 2000].choose(random).unwrap()),
        gossip_loss: *[0.0, 0.05, 0.3].choose(random).unwrap(),
        duplication: *[0.0, 0.2].choose(random).unwrap(),
        group_loss: *[0.0, 0.2].choose(random).unwrap(),
        group_rate: *[50_000, 1_000_000, 12_500_000].choose(random).unwrap(),
    }
}

/// A few kinds of fault, since all at once would mask each other.
pub fn choose_faults(random: &mut Random) -> Vec<Fault> {
    let mut faults = Fault::ALL.to_vec();
    faults.shuffle(random);
    faults.truncate(random.random_range(1..=6));
    faults
}

/// Waits for anything from a message's flight to a lease, or for the thick of a round.
pub fn pause(world: &mut World) {
    let signs: [fn(&Meter) -> u64; 3] =
        [|meter| meter.plans, |meter| meter.group_rows + meter.direct_rows, |meter| meter.chatter];
    if let Some(sign) = signs.get(world.random.random_range(0..6)) {
        let count = sign(&world.meter) + world.random.random_range(1..4u64).pow(2);
        return world.run_while(seconds(2), |world| sign(&world.meter) < count);
    }
    let most = *[2, 30, 30, 200, 200, 1000, 1000, 5000].choose(&mut world.random).unwrap();
    let span = world.draw(millis(0)..=millis(most));
    world.run_for(span);
}

pub fn strike(world: &mut World, users: &mut Users, fault: Fault) {
    let pair = rand::seq::index::sample(&mut world.random, world.hosts.len(), 2);
    let (host, other) = (pair.index(0), pair.index(1));
    let longest = *[300, 3000, 12_000].choose(&mut world.random).unwrap();
    let (span, disk) = (world.draw(millis(1)..=millis(longest)), world.hosts[host].disk.clone());
    let power_cut = [None, Some(0), Some(world.random.random())];
    let power_cut = *power_cut.choose(&mut world.random).unwrap();
    world.trace(host, format_args!("fault: {fault:?} with h{other} for {span:?}"));
    match fault {
        Fault::Stop => world.stop(host),
        Fault::Crash => world.crash(host, power_cut),
        Fault::CrashLeader => world.crash(world.leader(host).unwrap_or(host), power_cut),
        Fault::FailingDisk => {
            let kinds = [Operation::Read, Operation::Write, Operation::Flush, Operation::Rename];
            let kind = *kinds.choose(&mut world.random).unwrap();
            let skipped = world.random.random_range(0..8);
            match power_cut {
                None => disk.fail_at(kind, skipped),
                Some(seed) => disk.before(kind, skipped, move |disk| {
                    disk.cut_power(seed);
                    Ok(())
                }),
            }
        }
        Fault::FullDisk => {
            world.hosts[host].was_short_of_room = true;
            disk.set_capacity(Some(disk.used_bytes() + world.random.random_range(0..20_000)));
            world.later(span, move |_| disk.set_capacity(None));
        }
        Fault::StalledFolder => world.stall_folder(host, span),
        Fault::Damage => {
            users.damage(world, host);
            world.later(span, move |world| {
                world.with_store(host, |store, now| drop(store.scrub(now)))
            });
        }
        Fault::Partition => world.rewire(|network, random| {
            let count = random.random_range(1..=3);
            network.sides.fill_with(|| random.random_range(0..count));
        }),
        Fault::Flap => {
            let pair = (host.min(other), host.max(other));
            world.rewire(|network, _| _ = network.cuts.insert(pair));
            world.later(span, move |world| world.rewire(|net, _| _ = net.cuts.remove(&pair)));
        }
        Fault::Reset => world.reset_link(host, world.leader(host).unwrap_or(other)),
        Fault::OneWay => world.rewire(|network, _| _ = network.deaf.insert((host, other))),
        Fault::GroupOutage => world.rewire(|network, _| network.has_group ^= true),
        Fault::Move => world.rewire(|network, random| network.move_host(host, other, random)),
    }
}

/// Ends the faults of the disks, and mostly the weather. The network stays as it is.
pub fn calm(world: &mut World) {
    world.trace(0, format_args!("calm"));
    if world.random.random_ratio(3, 4) {
        world.weather = Weather::FAIR;
    }
    world.weather.group_rate = Weather::FAIR.group_rate;
    for host in world.all() {
        world.hosts[host].disk.heal();
        world.hosts[host].disk.set_capacity(None);
        // A store that could not read its index stops, and asks to be restarted.
        let errors = world.status(host).map(|status| status.errors).unwrap_or_default();
        if errors.iter().any(|error| error.message.contains("Restart")) {
            world.stop(host);
            world.start(host);
        }
    }
}
