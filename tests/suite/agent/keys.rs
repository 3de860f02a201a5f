//! A key store that is locked, emptied or left behind.

use fieldpass_agent_core::Keys;

use crate::prelude::*;

#[tokio::test]
async fn a_locked_keychain_is_locked_for_now_and_deletes_nothing() {
    let (hub, mut phone) = field(Db::Sqlite).await;
    phone.take(json!(1));
    phone.keys.set_locked(true);
    phone.restart();
    let status = phone.status().unwrap();
    assert_eq!((status.state, status.keys, status.pending), (State::Locked, Keys::Locked, 1));
    let link = hub.link().await;
    for error in [
        phone.capture("reading", b"2", &[]).unwrap_err(),
        phone.sync().await.unwrap_err(),
        phone.enroll(&link).await.unwrap_err(),
        phone.logout().unwrap_err(),
    ] {
        assert!(matches!(error, Error::KeysLocked), "{error:?}");
    }
    phone.keys.set_locked(false);
    assert_eq!(phone.synced().await, (1, 0));
    phone.is(State::Active);
}

#[tokio::test]
async fn a_running_app_keeps_capturing_while_the_keychain_is_locked() {
    let (_hub, phone) = field(Db::Sqlite).await;
    phone.keys.set_locked(true);
    phone.take(json!(1));
    assert!(matches!(phone.sync().await, Err(Error::KeysLocked)));
    phone.keys.set_locked(false);
    assert_eq!(phone.synced().await, (1, 0));
}

#[tokio::test]
async fn files_copied_to_another_phone_open_nothing_there() {
    let (hub, mut phone) = field(Db::Sqlite).await;
    phone.take(json!(1));
    phone.restart();
    let mut copy = Phone::new(&hub.world);
    copy_folder(&phone.dir, &copy.dir);
    copy.restart();
    for error in [
        copy.capture("reading", b"2", &[]).unwrap_err(),
        copy.read("orders").unwrap_err(),
        copy.access_token().await.unwrap_err(),
        copy.sync().await.unwrap_err(),
    ] {
        assert!(matches!(error, Error::KeysGone), "{error:?}");
    }
    let status = copy.status().unwrap();
    assert_eq!(
        (status.state, status.keys, status.operator, copy.captures(9).unwrap()[0].kind.clone()),
        (State::Unenrolled, Keys::Gone, None, None)
    );

    assert_ne!(copy.enroll(&hub.link().await).await.unwrap(), phone.id());
    copy.is(State::SignedOut);
    assert_eq!((phone.synced().await, copy.synced().await), ((1, 0), (1, 0)));
    assert_eq!(hub.feed().await.len(), 1);
}

#[tokio::test]
async fn a_reinstall_that_keeps_the_keychain_is_unenrolled_and_gets_a_new_key() {
    let (hub, mut phone) = field(Db::Sqlite).await;
    let old = phone.id();
    hub.revoke(old).await;
    phone.restart();
    std::fs::remove_dir_all(&phone.dir).unwrap();
    phone.restart();
    assert_eq!((phone.state().unwrap(), phone.keys.count()), (State::Unenrolled, 1));
    assert_ne!(phone.enroll(&hub.link().await).await.unwrap(), old);
    phone.login(OP1).await.unwrap();
}

#[tokio::test]
async fn keys_that_keep_failing_can_be_given_up_without_losing_work() {
    let (hub, mut phone) = field(Db::Sqlite).await;
    phone.take(json!(1));
    not_allowed(phone.abandon_keys(), State::Active);
    phone.keys.set_locked(true);
    assert!(matches!(phone.abandon_keys(), Err(Error::KeysLocked)));
    phone.keys.set_locked(false);

    phone.keys.break_all();
    phone.restart();
    assert!(matches!(phone.enroll(&hub.link().await).await, Err(Error::Failed(_))));
    phone.abandon_keys().unwrap();
    phone.is(State::Unenrolled);
    phone.enroll(&hub.link().await).await.unwrap();
    assert_eq!(phone.synced().await, (0, 1));
}
