//! Tests of the formats of inventories.

use super::*;

fn inventory() -> Inventory {
    Inventory {
        name: "routers".into(),
        origin: Origin::File("routers".into()),
        group: Some("core".into()),
        groups: ["core".into(), "edge".into()].into(),
        allowed: Some(["10.0.0.0/8".parse().unwrap(), "2001:db8::/32".parse().unwrap()].into()),
        kept_labels: None,
    }
}

fn lines_of(listing: &Listing) -> Vec<String> {
    let entry = |entry: &Entry| {
        let Entry { name, host, port, group, platform, labels, .. } = entry;
        let (group, platform) = (group.as_deref().unwrap(), platform.as_deref().unwrap_or("-"));
        format!("{name} {host} {} {group} {platform} {labels}", port.unwrap_or(0)).trim_end().to_owned()
    };
    listing.entries.iter().map(entry).chain(listing.bad_rows.iter().map(ToString::to_string)).collect()
}

fn read(text: impl AsRef<[u8]>) -> Vec<String> {
    inventory().parse(text.as_ref()).map_or_else(|reason| vec![reason], |listing| lines_of(&listing))
}

#[test]
fn a_csv_reads_the_same_however_a_spreadsheet_saves_it() {
    let clean = "name,address,port,group,platform,site\nr1,10.0.0.1,57400,,ios-xr,ams1\nr2,2001:db8::2,,edge,,Zürich\n";
    let expected = ["r1 10.0.0.1 57400 core ios-xr site=ams1", "r2 2001:db8::2 0 edge - site=Zürich"];
    let utf16 = |text: String| [0xFEFF].into_iter().chain(text.encode_utf16()).flat_map(u16::to_le_bytes).collect();
    let variants: [Vec<u8>; 11] = [
        clean.into(),
        format!("\u{FEFF}{}", clean.replace(',', ";").replace('\n', "\r\n")).into(),
        utf16(clean.replace(',', "\t")),
        clean.replace('\n', "\r").replace("name,address", "NAME,Address").replace("site", " Site ").into(),
        format!("sep=,\n\"Routers, by name and address\",,,\n,,,\n\n{}", clean.replace('\n', ",,\n,,,,\n\n")).into(),
        clean.lines().map(|line| format!("\"{}\"\n", line.replace(',', "\",\""))).collect::<String>().into(),
        clean.replace(',', ", ").replace("ams1", "\"ams1\"").trim_end().into(),
        clean.replace("10.0.0.1,57400", "10.0.0.1:57400,").replace("ios-xr", "Cisco IOS XR").into(),
        clean.replace("10.0.0.1,57400", "10.0.0.1/32,57400.0").replace("2001:db8::2", "[2001:db8::2]").into(),
        clean.chars().map(|character| character as u8).collect(),
        clean.replace("site\n", "site,Password\n# retired\n").replace("ams1", "ams1,hunter2").into(),
    ];
    for variant in variants {
        assert_eq!(read(&variant), expected, "{}", String::from_utf8_lossy(&variant));
    }
}

#[test]
fn a_bad_row_costs_that_row_and_is_named_by_its_line() {
    let text = "Routers\nname,address,group,note\nr1,10.0.0.1,,\"two\nlines\"\n\nr2,\n,10.0.0.3\nr4,u:secret@${HOME}\nr5,10.0.0.5,cor\n\
        r6,192.0.2.6\nr1,10.0.0.7\nr8,10.0.0.8,,a,b\nr9,10.0.0.9:0\nr10,r10.example.net";
    let expected = [
        "r1 10.0.0.1 0 core - note=two lines",
        "r10 r10.example.net 0 core -",
        "line 6: \"r2\": the address is missing",
        "line 7: the name is missing",
        "line 8: \"r4\": \"${HOME}\" is no address",
        "line 9: \"r5\": no group is named \"cor\"; did you mean \"core\"?",
        "line 10: \"r6\": 192.0.2.6 is outside allow",
        "line 11: \"r1\": an earlier device has this name",
        "line 12: \"r8\": it has 5 cells, and the header has 4",
        "line 13: \"r9\": \"0\" is no port",
    ];
    assert_eq!(read(text), expected);
}

#[test]
fn a_malformed_list_is_an_error_and_not_a_shorter_one() {
    for (text, expected) in [
        ("name,address\nr1,\"10.0.0.1\nr2,10.0.0.2\n", "line 2: a quote is not closed"),
        ("name,address\n\"r1,10.0.0.1\nr2,10.0.0.2\nr3\",10.0.0.3\n", "line 2: a quote is not closed"),
        ("name,address,Site,site\n", "line 1: two columns are named site"),
        ("host,ip\nr1,10.0.0.1\n", UNKNOWN_FORMAT),
        ("<html>404 Not Found</html>", UNKNOWN_FORMAT),
        ("{\"detail\": \"Invalid token\"}", UNKNOWN_FORMAT),
        ("[\n{\"targets\": [\"10.0.0.1\"]},\n{\"targ", "line 3: "),
        ("all:\n  hosts:\n    r1:\n  r2:\n    ansible_host: 10.0.0.2\n", "line 4: \"r2\" is no map of hosts"),
        ("[core]\nr1\n[edge\nr2\n", "line 3: a \"[\" is not closed"),
    ] {
        let reason = inventory().parse(text.as_bytes()).unwrap_err();
        assert!(reason.starts_with(expected), "{text}: {reason}");
    }
}

#[test]
fn prometheus_and_gnmic_lists_give_names_groups_and_labels() {
    let json = r#"[{"targets": ["10.0.0.1:57400"], "labels": {"name": "r1", "group": "edge", "platform": "eos", "__meta_x": "y"}},
        {"targets": ["10.0.0.2", "a b"], "labels": {"group": "production", "rack": 7}}]"#;
    let yaml = "- targets: [10.0.0.1:57400]\n  labels: {name: r1, group: edge, platform: eos}\n- labels: {group: production, rack: 7}\n  targets:\n  - 10.0.0.2\n  - a b";
    for (text, line) in [(json, 2), (yaml, 6)] {
        let bad = format!("line {line}: \"a b\": \"a b\" is no address");
        assert_eq!(
            read(text),
            ["r1 10.0.0.1 57400 edge eos", "10.0.0.2 10.0.0.2 0 core - group=production rack=7", &bad]
        );
    }
    let gnmic = "10.0.0.1:57400:\nr2:\n  address: 10.0.0.2\n  password: x\n  event-tags: {site-code: a}\n";
    assert_eq!(read(gnmic), ["10.0.0.1:57400 10.0.0.1 57400 core -", "r2 10.0.0.2 0 core - site_code=a"]);
}

#[test]
fn ansible_variables_follow_its_precedence_and_secrets_are_no_labels() {
    let ini = "r0.example.net:6030\n[edge]\nleaf[08:09] ansible_port=22\n[spines] # two\ns1 ansible_host=10.0.0.1 site='New York' tagpush_port=57400\n\
        [dc:children]\nedge\nspines\n[dc:vars]\nsite=ams1\ntier = 1\n[edge:vars]\ntier=\"2\"\n[all:vars]\ntier=0\nsnmp_community=x\nansible_password=x\nurl={{ x }}\n";
    let yaml = "all:\n  vars: {tier: 0, snmp_community: x, ansible_password: x, login: !vault x, url: '{{ x }}'}\n  hosts:\n    r0.example.net: {ansible_port: 6030}\n  \
        children:\n    dc:\n      vars: {site: ams1, tier: 1}\n      children:\n        edge:\n          hosts:\n            leaf[08:09]: {ansible_port: 22}\n          vars: {tier: 2}\n        \
        spines:\n          hosts:\n            s1: {ansible_host: 10.0.0.1, site: New York, tagpush_port: 57400}\n";
    let expected = [
        "r0.example.net r0.example.net 6030 core - tier=0",
        "leaf08 leaf08 0 edge - groups=dc,edge site=ams1 tier=2",
        "leaf09 leaf09 0 edge - groups=dc,edge site=ams1 tier=2",
        "s1 10.0.0.1 57400 core - groups=dc,spines site=New York tier=1",
    ];
    assert_eq!([read(ini), read(yaml)], [expected, expected]);
    assert_eq!(read("[a]\nr[0:99999][0:99999]\nr1 x='\n[a:children]\na\n").len(), 2);
}

#[test]
fn a_kept_list_of_format_1_opens_and_is_held_against_the_present_settings() {
    let state = tempfile::TempDir::new().unwrap();
    let kept = KeptListing::new(state.path(), "a/b");
    assert!(kept.read(&inventory()).unwrap().is_none());
    kept.write(&[]).unwrap();
    let (path, fixture) =
        (state.path().join("inventories/a%2Fb.json"), include_str!("../../tests/fixtures/inventory-1.json"));
    std::fs::write(&path, fixture).unwrap();
    let listing = kept.read(&inventory()).unwrap().unwrap();
    assert_eq!(lines_of(&listing), ["r1 10.0.0.1 57400 core ios-xr site=ams1", "\"r2\": 192.0.2.1 is outside allow"]);
    kept.write(&listing.entries).unwrap();
    assert!(kept.read(&inventory()).unwrap().unwrap().entries[0].is_same_as(&listing.entries[0]));
    std::fs::write(&path, fixture.replace(":1,", ":2,")).unwrap();
    assert!(kept.read(&inventory()).unwrap_err().contains("a newer tagpush"));
}

#[test]
fn the_folders_of_variables_beside_an_ansible_inventory_give_addresses_and_the_labels_that_are_named() {
    let folder = tempfile::TempDir::new().unwrap();
    let write = |name: &str, text: &str| {
        let path = folder.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    };
    write("hosts", "[ams]\nr1.example\nr2 ansible_host=10.0.0.2 site=own\n[ams:vars]\nrole=old\n");
    write("group_vars/all.yml", "---\nrole: core\nsite: none\nntp: 10.9.9.9\ntagpush_port: 57400\n");
    write("group_vars/ams/main.yaml", "site: ams1\nbgp:\n  as: 1\n");
    write("group_vars/ams/vault", "$ANSIBLE_VAULT;1.1;AES256\n6231\n");
    write("group_vars/ams/README.md", "- no variables");
    write("group_vars/unused.yml", "[");
    write("host_vars/r1.example", "ansible_host: 10.0.0.1\ntagpush_platform: eos\n");
    write("host_vars/r2.json", r#"{"ansible_host": "10.0.0.22"}"#);
    let read = |labels: Option<&[&str]>| {
        let kept_labels = labels.map(|names| names.iter().map(ToString::to_string).collect());
        Inventory { kept_labels, ..inventory() }.read_file(&folder.path().join("hosts")).map(|all| lines_of(&all))
    };
    assert_eq!(
        read(Some(&["site", "role"])).unwrap(),
        ["r1.example 10.0.0.1 57400 core eos role=core site=ams1", "r2 10.0.0.22 57400 core - role=core site=own"]
    );
    assert_eq!(read(None).unwrap()[0], "r1.example 10.0.0.1 57400 core eos groups=ams role=old");
    write("host_vars/r2.yml", "ansible_host: !unsafe 10.0.0.23\nsite: !vault x");
    assert_eq!(read(Some(&["site"])).unwrap()[1], "r2 10.0.0.23 57400 core -");
    write("host_vars/r1.example", "\n- 1");
    let [good, bad] = &read(None).unwrap()[..] else { panic!("{:?}", read(None)) };
    assert!(good.starts_with("r2 10.0.0.23"), "{good}");
    assert!(bad.ends_with("host_vars/r1.example: line 2: variables are written NAME: VALUE"), "{bad}");
    // A group's variables may decide any device's address and password, so no device is taken without them.
    write("group_vars/ams/main.yaml", "- 1");
    assert!(read(None).unwrap_err().ends_with("ams/main.yaml: line 1: variables are written NAME: VALUE"));
}

#[test]
fn no_spelling_of_a_secret_becomes_a_label() {
    let names = "api-key enable-pass tacacsKey snmpAuthKey apikey bgp_md5 snmp_auth ssh.keys PassWord";
    let variables = String::from_iter(names.split(' ').map(|name| format!("{name}=x ")));
    let ini = format!("r1 ansible_host=10.0.0.1 {variables} author=a bypass=b keystone=c");
    assert_eq!(read(&ini), ["r1 10.0.0.1 0 core - author=a bypass=b keystone=c"]);
}

#[test]
fn an_ansible_host_gets_no_port_of_another_service_and_no_address_from_a_template() {
    let ini = "r1 ansible_ssh_host=10.0.0.1 ansible_connection=ansible.netcommon.httpapi ansible_port=443\n\
        r2 ansible_host=10.0.0.2 ansible_connection=netconf ansible_port=2022\nr3 ansible_host='{{ ip }}'";
    let template = "line 3: \"r3\": the address is a template, and tagpush expands none";
    assert_eq!(read(ini), ["r1 10.0.0.1 0 core -", "r2 10.0.0.2 2022 core -", template]);
}
