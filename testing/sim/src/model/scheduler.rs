//! Runs every process's tasks in one thread. Time moves only when none is ready, straight to the next timer.

use std::cell::{Cell, RefCell};
use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use cistern_router::host::Moment;
use cistern_servermap::timing::DRIFT_PERCENT;
use futures::future::LocalBoxFuture;

/// The Unix time at which a run begins, in milliseconds.
const EPOCH_MS: u64 = 1_800_000_000_000;
/// More polls than this at one instant are a task that spins.
const MOST_POLLS: u32 = 2_000_000;

type Ready = Arc<Mutex<VecDeque<usize>>>;

struct Alarm {
    ready: Ready,
    task: usize,
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.ready.lock().expect("there is one thread").push_back(self.task);
    }
}

struct Task {
    process: Rc<Process>,
    future: LocalBoxFuture<'static, ()>,
    waker: Waker,
}

/// Something that can be frozen or killed as a whole, and has a clock of its own.
pub struct Process {
    pub name: String,
    started: Duration,
    /// Nanoseconds on its clock for each million real ones.
    rate: u64,
    /// How far ahead its date is.
    skew: Duration,
    frozen: Cell<bool>,
    dead: Cell<bool>,
    /// The tasks that were woken while it was frozen.
    parked: RefCell<Vec<usize>>,
}

/// A timer's tie-breaker, and the task that waits for it.
type Sleeper = (u64, Waker);

#[derive(Default)]
pub struct Sim {
    now: Cell<Duration>,
    tasks: RefCell<Vec<Option<Task>>>,
    vacant: RefCell<Vec<usize>>,
    ready: Ready,
    /// When, a tie-breaker, and the place in `sleepers`.
    timers: RefCell<BinaryHeap<Reverse<(Duration, u64, usize)>>>,
    sleepers: RefCell<(Vec<Option<Sleeper>>, Vec<usize>)>,
    timers_set: Cell<u64>,
}

/// Wakes a task at one time, until it is set again or dropped.
pub struct Timer {
    sim: Rc<Sim>,
    /// The time, the tie-breaker and the place.
    set: Option<(Duration, u64, usize)>,
}

impl Timer {
    pub fn poll_until(&mut self, context: &mut Context<'_>, time: Duration) -> Poll<()> {
        if self.sim.now() >= time {
            return Poll::Ready(());
        }
        let is_mine = |(at, number, place): (_, _, usize)| {
            let sleepers = self.sim.sleepers.borrow();
            at == time
                && sleepers.0[place]
                    .as_ref()
                    .is_some_and(|(set, waker)| *set == number && waker.will_wake(context.waker()))
        };
        if !self.set.is_some_and(is_mine) {
            self.cancel();
            let (number, (sleepers, vacant)) = (self.sim.timers_set.get(), &mut *self.sim.sleepers.borrow_mut());
            self.sim.timers_set.set(number + 1);
            let place = vacant.pop().unwrap_or_else(|| {
                sleepers.push(None);
                sleepers.len() - 1
            });
            sleepers[place] = Some((number, context.waker().clone()));
            self.sim.timers.borrow_mut().push(Reverse(*self.set.insert((time, number, place))));
        }
        Poll::Pending
    }

    fn cancel(&mut self) {
        self.set.take().map(|(_, number, place)| self.sim.take_sleeper(number, place));
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        self.cancel();
    }
}

impl Process {
    pub fn is_frozen(&self) -> bool {
        self.frozen.get()
    }

    pub fn is_dead(&self) -> bool {
        self.dead.get()
    }

    /// What its own clock shows at a real time.
    pub fn moment(&self, time: Duration) -> Moment {
        let nanos = (time - self.started).as_nanos() as u64;
        Moment(nanos / 1_000_000 * self.rate + nanos % 1_000_000 * self.rate / 1_000_000)
    }

    /// A real time at which its own clock has reached `moment`.
    pub fn time_of(&self, moment: Moment) -> Duration {
        let nanos = (moment.0 / self.rate)
            .saturating_mul(1_000_000)
            .saturating_add((moment.0 % self.rate * 1_000_000).div_ceil(self.rate));
        self.started + Duration::from_nanos(nanos)
    }

    /// Its date, in milliseconds since 1970.
    pub fn date(&self, time: Duration) -> u64 {
        EPOCH_MS + (self.started + self.skew).as_millis() as u64 + self.moment(time).0 / 1_000_000
    }
}

impl Sim {
    pub fn new() -> Rc<Self> {
        Rc::default()
    }

    pub fn now(&self) -> Duration {
        self.now.get()
    }

    /// The true date, in milliseconds since 1970.
    pub fn date(&self) -> u64 {
        EPOCH_MS + self.now().as_millis() as u64
    }

    /// A new process. Any two clocks differ in rate by up to what the protocol allows for.
    pub fn process(&self, name: impl Into<String>) -> Rc<Process> {
        let drift = u64::from(DRIFT_PERCENT) * 4900;
        let (rate, skew) = (fastrand::u64(1_000_000 - drift..=1_000_000 + drift), super::between(0..3000));
        let (frozen, dead, parked) = Default::default();
        Rc::new(Process { name: name.into(), started: self.now(), rate, skew, frozen, dead, parked })
    }

    pub fn spawn(&self, process: &Rc<Process>, future: impl Future<Output = ()> + 'static) {
        self.spawn_boxed(process, Box::pin(future));
    }

    pub fn spawn_boxed(&self, process: &Rc<Process>, future: LocalBoxFuture<'static, ()>) {
        let tasks = &mut *self.tasks.borrow_mut();
        let task = self.vacant.borrow_mut().pop().unwrap_or_else(|| {
            tasks.push(None);
            tasks.len() - 1
        });
        let waker = Waker::from(Arc::new(Alarm { ready: self.ready.clone(), task }));
        waker.wake_by_ref();
        tasks[task] = Some(Task { process: process.clone(), future, waker });
    }

    pub fn freeze(&self, process: &Process, frozen: bool) {
        process.frozen.set(frozen);
        let mut parked = process.parked.take();
        fastrand::shuffle(&mut parked);
        self.ready.lock().expect("there is one thread").extend(parked);
    }

    /// Drops its tasks, and so closes its sockets.
    pub fn kill(&self, process: &Rc<Process>) {
        process.dead.set(true);
        self.drop_tasks(|task| Rc::ptr_eq(&task.process, process));
    }

    fn drop_tasks(&self, doomed: impl Fn(&Task) -> bool) {
        let count = self.tasks.borrow().len();
        for place in 0..count {
            let task = self.tasks.borrow_mut()[place].take_if(|task| doomed(task));
            self.vacant.borrow_mut().extend(task.is_some().then_some(place));
        }
    }

    pub fn timer(self: &Rc<Self>) -> Timer {
        Timer { sim: self.clone(), set: None }
    }

    pub fn sleep(self: &Rc<Self>, time: Duration) -> impl Future<Output = ()> + use<> {
        let (mut timer, until) = (self.timer(), self.now() + time);
        poll_fn(move |context| timer.poll_until(context, until))
    }

    /// Gives `None` if `work` takes longer.
    pub async fn within<T>(self: &Rc<Self>, time: Duration, work: impl Future<Output = T>) -> Option<T> {
        let (mut work, mut sleep) = (pin!(work), pin!(self.sleep(time)));
        poll_fn(|context| match work.as_mut().poll(context) {
            Poll::Pending => sleep.as_mut().poll(context).map(|()| None),
            ready => ready.map(Some),
        })
        .await
    }

    fn take_sleeper(&self, number: u64, place: usize) -> Option<Waker> {
        let (sleepers, vacant) = &mut *self.sleepers.borrow_mut();
        let (_, waker) = sleepers[place].take_if(|(set, _)| *set == number)?;
        vacant.push(place);
        Some(waker)
    }

    /// Runs until `main` has ended or `stop` says so, and then drops every task.
    pub fn run(self: &Rc<Self>, main: impl Future<Output = ()> + 'static, stop: impl Fn() -> bool) {
        let (process, mut polls) = (self.process("main"), 0);
        let ended = process.clone();
        self.spawn(&process, async move {
            main.await;
            ended.dead.set(true);
        });
        while !process.is_dead() {
            let next = {
                let mut ready = self.ready.lock().expect("there is one thread");
                // Threads do not take fair turns.
                if ready.len() > 1 && fastrand::u8(..4) == 0 { ready.pop_back() } else { ready.pop_front() }
            };
            if let Some(place) = next {
                polls += 1;
                assert!(
                    polls < MOST_POLLS,
                    "a task of {} spins",
                    self.tasks.borrow()[place].as_ref().map_or("?", |task| &task.process.name)
                );
                self.poll(place);
            } else if stop() {
                break;
            } else {
                let Reverse((time, number, place)) = self.timers.borrow_mut().pop().expect("some task has a timer");
                if let Some(waker) = self.take_sleeper(number, place) {
                    polls = if self.now.replace(time) < time { 0 } else { polls };
                    waker.wake();
                }
            }
        }
        self.drop_tasks(|_| true);
    }

    fn poll(&self, place: usize) {
        let Some(mut task) = self.tasks.borrow_mut()[place].take() else { return };
        let mut finished = task.process.is_dead();
        if task.process.is_frozen() {
            task.process.parked.borrow_mut().push(place);
        } else if !finished {
            finished =
                task.future.as_mut().poll(&mut Context::from_waker(&task.waker)).is_ready() || task.process.is_dead();
        }
        if finished {
            self.vacant.borrow_mut().push(place);
        } else {
            self.tasks.borrow_mut()[place] = Some(task);
        }
    }
}
