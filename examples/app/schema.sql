CREATE TABLE users (id INT UNSIGNED PRIMARY KEY, name VARCHAR(100) NOT NULL);
CREATE TABLE follows (follower INT UNSIGNED, followed INT UNSIGNED, PRIMARY KEY (follower, followed));
INSERT INTO users VALUES (1, 'one'), (2, 'two'), (3, 'three');
INSERT INTO follows VALUES (1, 2), (1, 3);
