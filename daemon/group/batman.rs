//! Finds out whether the group runs on batman-adv, which makes a mesh look like one switch.

/// A network interface, as the kernel describes it.
#[derive(Clone, Default)]
pub(super) struct Device {
    pub index: u32,
    pub name: String,
    /// Its driver, if it is virtual.
    pub kind: String,
    /// The bridge or the mesh that it is a part of.
    pub controller: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Batman {
    pub name: String,
    /// The interfaces beneath it.
    pub radios: Vec<String>,
}

impl Batman {
    /// The mesh that is one of these interfaces, or is bridged into one.
    pub fn among(indices: &[u32]) -> Option<Self> {
        let is_any = indices.iter().any(|&index| index != 0);
        Self::find(indices, &is_any.then(devices)??)
    }

    pub(super) fn find(indices: &[u32], devices: &[Device]) -> Option<Self> {
        // A container sees only the name of what leads to its machine's mesh.
        let has_its_name = |device: &Device| {
            device.name.strip_prefix("bat").is_some_and(|number| number.parse::<u32>().is_ok())
        };
        let mesh = devices.iter().find(|device| {
            let is_used = [device.index]
                .iter()
                .chain(&device.controller)
                .any(|index| indices.contains(index));
            is_used && (device.kind == "batadv" || has_its_name(device))
        })?;
        let radios = devices.iter().filter(|device| device.controller == Some(mesh.index));
        Some(Self {
            name: mesh.name.clone(),
            radios: radios.map(|radio| radio.name.clone()).collect(),
        })
    }
}

#[cfg(target_os = "linux")]
pub(super) fn devices() -> Option<Vec<Device>> {
    use netlink_packet_core::{NLM_F_DUMP, NLM_F_REQUEST, NetlinkBuffer, NlasIterator};
    use netlink_sys::{Socket, protocols};

    // From linux/rtnetlink.h and linux/if_link.h. A parser of all attributes would warn of each that a
    // newer kernel has made longer.
    const RTM_NEWLINK: u16 = 16;
    const RTM_GETLINK: u16 = 18;
    const IFLA_IFNAME: u16 = 3;
    const IFLA_MASTER: u16 = 10;
    const IFLA_LINKINFO: u16 = 18;
    const IFLA_INFO_KIND: u16 = 1;
    const HEADER_BYTES: usize = 16;
    const IFINFOMSG_BYTES: usize = 16;

    let attribute = |list: &[u8], kind| {
        NlasIterator::new(list)
            .map_while(Result::ok)
            .find(|found| found.kind() == kind)
            .map(|found| found.value().to_vec())
    };
    let text = |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).trim_end_matches('\0').to_owned();
    let number = |bytes: &[u8]| bytes.first_chunk().copied().map(u32::from_ne_bytes);
    let describe = |link: &[u8]| {
        let (header, list) = link.split_at_checked(IFINFOMSG_BYTES)?;
        let kind = attribute(list, IFLA_LINKINFO).and_then(|info| attribute(&info, IFLA_INFO_KIND));
        Some(Device {
            index: number(&header[4..])?,
            name: text(attribute(list, IFLA_IFNAME)?),
            kind: kind.map(text).unwrap_or_default(),
            controller: attribute(list, IFLA_MASTER).and_then(|index| number(&index)),
        })
    };
    let mut bytes = [0; HEADER_BYTES + IFINFOMSG_BYTES];
    let mut request = NetlinkBuffer::new(&mut bytes);
    request.set_length((HEADER_BYTES + IFINFOMSG_BYTES) as u32);
    request.set_message_type(RTM_GETLINK);
    request.set_flags(NLM_F_REQUEST | NLM_F_DUMP);
    let socket = Socket::new(protocols::NETLINK_ROUTE).ok()?;
    // The kernel answers within the call, so a read that would wait has nothing to wait for.
    socket.set_non_blocking(true).and_then(|()| socket.send(&bytes, 0)).ok()?;
    let mut devices = Vec::new();
    while let Ok((batch, _)) = socket.recv_from_full() {
        let mut rest = &batch[..];
        while let Ok(header) = NetlinkBuffer::new_checked(rest) {
            if header.message_type() != RTM_NEWLINK {
                return Some(devices);
            }
            devices.extend(describe(header.payload()));
            rest = rest
                .get((header.length() as usize).next_multiple_of(4).max(HEADER_BYTES)..)
                .unwrap_or_default();
        }
    }
    Some(devices)
}

#[cfg(not(target_os = "linux"))]
pub(super) fn devices() -> Option<Vec<Device>> {
    None
}
